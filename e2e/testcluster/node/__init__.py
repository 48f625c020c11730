"""Stands in for the scheduler and the kubelet: runs each Pod's command as a local process."""

NODE = "stand-in"
