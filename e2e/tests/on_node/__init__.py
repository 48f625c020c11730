"""Penstock in containers, behind Services, on a real node. These tests need root."""
