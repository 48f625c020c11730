"""A real node (scheduler, kubelet, containerd, kube-proxy and CoreDNS), sealed in Linux namespaces of its own."""
