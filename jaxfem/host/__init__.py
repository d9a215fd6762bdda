"""Factors that live on the host, and the callbacks through which compiled code reaches them."""
