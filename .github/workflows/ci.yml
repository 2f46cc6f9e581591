name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      JAXLM_DATA: ${{ github.workspace }}/../shared
    steps:
      - uses: actions/checkout@v4
      # The last one listed becomes python3.
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      - name: Fetch the data sets and recordings
        env:
          ARCHIVE: ${{ vars.JAXLM_DATA_ARCHIVE }}
        run: |
          : "${ARCHIVE:?Set the variable JAXLM_DATA_ARCHIVE to the address of a .tar.gz with data/ and reference/}"
          mkdir -p "$JAXLM_DATA"
          curl --fail --silent --show-error --location "$ARCHIVE" | tar -xz -C "$JAXLM_DATA"
      - run: .ci/run
