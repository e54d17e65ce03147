"""A result in, a document out: the sentences and tables that every view shares."""
