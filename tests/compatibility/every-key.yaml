# Every key of the cluster file, each with a value that is not its default.
version: 1
name: shop
x-small: &small {cpu: 250m, memory: 128Mi}
timing: {slot: 100ms, frame: 10s}
wan_price: 0.2
max_payload: 8Mi
trusted_proxies: [10.0.0.0/8]
image_pull_secrets: [registry-login]
secrets:
  token: {env: SHOP_TOKEN}
  licence: {file: /etc/shop/licence}
  password: {kubernetes: shop, key: password}
cloud: {cpu: 16, speed: 1.5, labels: {disk: ssd}, resources: {nvidia.com/gpu: 2}}
network:
  lan: {latency: 500us, bandwidth: 2Gbps}
  wan: {latency: 50ms, bandwidth: 20Mbps}
  device: {latency: 20ms, bandwidth: 50Mbps}
services:
  - name: web
    resources: *small
    protocol: http
    image: nginx:1.27
    port: 80
    ready: /healthz
    hosts: [shop.example.com]
    env: {COUNTRY: NO, RELEASE: 1.10}
    concurrency: 4
    deadline: 800ms
    idempotent: true
    weight: 2
    min_replicas: 1
    max_replicas: 3
    measured: {run_time: 30ms, payload: 2k, answer: 40k, image_size: 70M, start_time: 1s, stream: 2s}
  - name: chat
    resources: {cpu: 1, memory: 1Gi, gpu: 1}
    protocol: http
    image: example.com/chat:1
    port: 8000
    args: [--model, /models/small]
    secrets: {TOKEN: token, LICENCE: licence, PASSWORD: password}
    volumes: [{source: /srv/models, target: /models, read_only: true}]
    pod: {runtimeClassName: nvidia}
    ready_timeout: 20s
    runs_on: edge
    node_selector: {disk: ssd}
    priority: 1
    on_cancel: stops
    idle_after: 1h
    stream: true
    stream_idle: 1m
    drain: 40s
  - name: words
    resources: {<<: *small, cpu: 0.5}
    protocol: grpc
    command: [python3, server.py, "{port}"]
    grpc_services: [example.v1.Words]
  - name: detect
    resources: {cpu: 1, memory: 1Gi}
    synthetic: {run_time: 400ms, payload: 250k, answer: 1k, image_size: 80M, start_time: 2s, stream: 1s, burn: true}
eaps:
  - name: north
    nodes:
      - {name: north-1, cpu: 2, memory: 4Gi, storage: 32G, replicas: [web, detect]}
      - {name: north-2, cpu: 1, memory: 2Gi, speed: 0.7, cordoned: true}
      - {name: north-3, cpu: 4, memory: 8Gi, labels: {disk: ssd}, resources: {nvidia.com/gpu: 1}}
  - name: south
