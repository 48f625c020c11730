"""The web console, in Chromium and over plain HTTP."""
