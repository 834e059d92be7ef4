"""Batches over the local devices, and messages between the hosts of a cluster."""
