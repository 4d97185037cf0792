"""Files that need not fit in memory: blocks are read, solved and written apart, and the job survives a kill."""
