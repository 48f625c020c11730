"""Accounts and the management API, without a browser."""
