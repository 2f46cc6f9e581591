"""Running a task: choose the parts, solve, and attach derivatives."""
