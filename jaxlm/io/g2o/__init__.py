"""The text files of g2o, TORO and iSAM, for graphs of poses and points."""
