name: small
timing: {frame: 2s}
network:
  lan: {latency: 2ms, bandwidth: 1Gbps}
  wan: {latency: 50ms, bandwidth: 20Mbps}
cloud: {cpu: 2}
services:
- name: echo
  resources: {cpu: 500m, memory: 256Mi}
  synthetic: {run_time: 100ms, payload: 20k, image_size: 100k, start_time: 200ms}
- name: hello
  resources: {cpu: 500m, memory: 256Mi}
  measured: {run_time: 200ms}
  protocol: http
  command: [python3, -c, "import http.server, sys\nclass Hello(http.server.BaseHTTPRequestHandler):\n    def do_POST(self):\n
      \       self.rfile.read(int(self.headers[\"Content-Length\"]))\n        self.send_response(200)\n        self.end_headers()\n
      \       self.wfile.write(b\"hello\")\nhttp.server.HTTPServer((\"127.0.0.1\", int(sys.argv[1])), Hello).serve_forever()\n",
    '{port}']
eaps:
- name: eap-1
  nodes:
  - name: node-1
    cpu: 1
    memory: 1Gi
    speed: 1.0
    replicas: [echo, hello]
  - name: node-2
    cpu: 1
    memory: 1Gi
    speed: 1.0
    replicas: [echo]
