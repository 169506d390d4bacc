# Three nodes and three members of etcd, each on a machine of its own. Push the Dockerfile's image, name it below, and:
#   kubectl create secret generic galgo \
#     --from-literal=GALGO_CLUSTER_SECRET=$(openssl rand -hex 32) --from-literal=GALGO_ROOT_PASSWORD=$(openssl rand -hex 16)
#   kubectl apply -f deploy/kubernetes.yaml
# Clients connect to galgo:8090.
apiVersion: v1
kind: Service
metadata:
  name: galgo
spec:
  selector: { app: galgo }
  ports:
    - { name: tcp, port: 8090 }
    - { name: websocket, port: 8092 }
    - { name: http, port: 3000 }
---
# Gives each node a name. The others must find it before it is ready.
apiVersion: v1
kind: Service
metadata:
  name: galgo-nodes
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: galgo }
  ports:
    - { name: cluster, port: 8091 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: galgo
spec:
  serviceName: galgo-nodes
  replicas: 3
  podManagementPolicy: Parallel
  # Time for a restarted node to catch up before the next one stops.
  minReadySeconds: 30
  selector:
    matchLabels: { app: galgo }
  template:
    metadata:
      labels: { app: galgo }
    spec:
      # Or the service above would set GALGO_PORT and the like, which read as settings.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: galgo }
      containers:
        - name: galgo
          image: galgo
          imagePullPolicy: IfNotPresent
          envFrom:
            - secretRef: { name: galgo }
          env:
            - name: NAMESPACE
              valueFrom:
                fieldRef: { fieldPath: metadata.namespace }
            - name: GALGO_CLUSTER_NODE_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: GALGO_CLUSTER_ADVERTISED_HOST
              value: $(GALGO_CLUSTER_NODE_NAME).galgo-nodes.$(NAMESPACE).svc
            - name: GALGO_CLUSTER_ADDRESS
              value: 0.0.0.0:8091
            - name: GALGO_CLUSTER_ETCD
              value: http://galgo-etcd-0.galgo-etcd:2379,http://galgo-etcd-1.galgo-etcd:2379,http://galgo-etcd-2.galgo-etcd:2379
          ports:
            - { name: http, containerPort: 3000 }
          startupProbe:
            httpGet: { path: /health/live, port: http }
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: { path: /health/live, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /health/ready, port: http }
            periodSeconds: 2
          resources:
            requests: { cpu: "2", memory: 2Gi }
            limits: { memory: 2Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/galgo }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: tmp, emptyDir: {} }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 100Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: galgo
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: galgo }
---
apiVersion: v1
kind: Service
metadata:
  name: galgo-etcd
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: { app: galgo-etcd }
  ports:
    - { name: client, port: 2379 }
    - { name: peer, port: 2380 }
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: galgo-etcd
spec:
  serviceName: galgo-etcd
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: { app: galgo-etcd }
  template:
    metadata:
      labels: { app: galgo-etcd }
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile: { type: RuntimeDefault }
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: galgo-etcd }
      containers:
        - name: etcd
          image: quay.io/coreos/etcd:v3.5.21
          env:
            - name: ETCD_NAME
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - name: ETCD_DATA_DIR
              value: /var/lib/etcd/data
            - name: ETCD_LISTEN_CLIENT_URLS
              value: http://0.0.0.0:2379
            - name: ETCD_LISTEN_PEER_URLS
              value: http://0.0.0.0:2380
            - name: ETCD_ADVERTISE_CLIENT_URLS
              value: http://$(ETCD_NAME).galgo-etcd:2379
            - name: ETCD_INITIAL_ADVERTISE_PEER_URLS
              value: http://$(ETCD_NAME).galgo-etcd:2380
            - name: ETCD_INITIAL_CLUSTER
              value: galgo-etcd-0=http://galgo-etcd-0.galgo-etcd:2380,galgo-etcd-1=http://galgo-etcd-1.galgo-etcd:2380,galgo-etcd-2=http://galgo-etcd-2.galgo-etcd:2380
          readinessProbe:
            httpGet: { path: /health, port: 2379 }
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: data, mountPath: /var/lib/etcd }
  volumeClaimTemplates:
    - metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 4Gi }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: galgo-etcd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: galgo-etcd }
---
# etcd has no login here, so only the nodes and its own members may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: galgo-etcd
spec:
  podSelector:
    matchLabels: { app: galgo-etcd }
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - { key: app, operator: In, values: [galgo, galgo-etcd] }
