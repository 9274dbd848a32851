"""Reading, writing and publishing, on a disk or in a bucket."""
