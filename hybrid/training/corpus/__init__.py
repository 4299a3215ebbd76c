"""The way from files to batches: files, samples, stored features, batches."""
