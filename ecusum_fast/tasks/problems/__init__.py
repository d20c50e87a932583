"""Problems and prompts: named data sets, and the files that users bring."""
