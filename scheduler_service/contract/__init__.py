"""Each field of a request and of an answer, defined once, with its readers and its writer."""
