apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {name: penstock, namespace: llm}
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: penstock}
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: {type: Utilization, averageUtilization: 70}
    # An open stream takes memory and hardly any CPU. This needs prometheus-adapter or another source of custom metrics.
    # Without one, remove it: an autoscaler that cannot read one of its metrics never scales down.
    - type: Pods
      pods:
        metric: {name: penstock_open_requests}
        target: {type: AverageValue, averageValue: "2000"}
