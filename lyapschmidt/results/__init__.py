"""What users get back: the records, with the methods that save them and go on from them."""
