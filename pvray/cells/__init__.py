"""From a file's bytes to rows of cells, whatever they mean: archives, encodings, separators and workbooks."""
