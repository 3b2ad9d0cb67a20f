# A DaskJob for the Dask operator: a cluster that lasts as long as one bigpen command.
# Set the image (see the Dockerfile) and the claim that holds the store, then `kubectl apply -f`.
# For GPUs use the `cuda` image, add `nvidia.com/gpu: 1` to the workers' limits, and start them
# with `dask cuda worker`.
apiVersion: v1
kind: Namespace
metadata:
  name: bigpen
---
# A scheduler runs any code that it is sent. Only this namespace and the operator may reach it.
# The cluster's network plugin must enforce policies, and the service must stay a ClusterIP.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: closed
  namespace: bigpen
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: {}
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: fit
  namespace: bigpen
spec:
  job:
    spec:
      # The operator frees the workers once this pod has failed, which a restarting one never does.
      # To resume from the checkpoint, delete the DaskJob and apply it again.
      restartPolicy: Never
      securityContext: &user # that of the image, who may then write to the volume
        runAsUser: 1000
        runAsGroup: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
      containers:
        - name: job
          image: &image bigpen:cpu
          args:
            - sh
            - -c
            - >- # with exec, SIGTERM reaches bigpen and not the shell
              exec bigpen regress /data/cohort.zarr --logistic case --out /data/fit --overwrite
              --checkpoint /data/checkpoint --scheduler "$DASK_SCHEDULER_ADDRESS"
          resources:
            limits: {cpu: "8", memory: 32Gi}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
      volumes: &volumes
        - name: data
          persistentVolumeClaim: {claimName: cohort}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *user
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 16GiB]
              resources:
                limits: {cpu: "4", memory: 16Gi}
              volumeMounts: *mounts
          volumes: *volumes
      scheduler:
        spec:
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: fit
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
