"""Looking at many structures for one data set."""
