"""Environments whose correlation functions are sums of exponentials."""
