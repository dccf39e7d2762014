# A Ray cluster that grows with the demand of needed points. It needs KubeRay 1.6 or later.
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: nmservice-ray
spec:
  rayVersion: "2.61.0"
  authOptions:
    mode: token
    secretName: nmservice # its key `auth_token`
  enableInTreeAutoscaling: true
  autoscalerOptions:
    version: v2
    idleTimeoutSeconds: 300
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      object-store-memory: "200000000"
    template:
      spec:
        securityContext:
          runAsNonRoot: true
        containers:
          - name: ray-head
            image: nmservice
            resources:
              limits: {cpu: "1", memory: 4Gi}
  workerGroupSpecs:
    - groupName: workers
      replicas: 1
      minReplicas: 1 # lookahead uses idle slots, and never asks for more
      maxReplicas: 16
      rayStartParams:
        num-cpus: "4"
        object-store-memory: "200000000"
      template:
        spec:
          automountServiceAccountToken: false
          shareProcessNamespace: true # so that process 1 collects the simulators' orphans
          securityContext:
            runAsNonRoot: true
          containers:
            - name: ray-worker
              image: nmservice
              resources:
                limits: {cpu: "4", memory: 8Gi}
