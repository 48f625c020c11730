"""The node's addresses. They exist only inside its network namespace."""

NODE_NAME = "node"
NODE_ADDRESS = "10.200.0.1"
POD_NETWORK = "10.200.0.0/24"
BRIDGE = "cni0"
CLUSTER_DOMAIN = "cluster.local"
# What a Pod sends to this address arrives at the node's 127.0.0.1, where tests start their servers.
LOOPBACK_FROM_PODS = "10.201.0.1"
