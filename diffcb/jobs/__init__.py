"""One file for each command's work: deals in, table out."""
