"""The pages that read the request log and live state."""
