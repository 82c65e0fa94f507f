"""SigMF recordings of complex baseband samples."""
