# The cluster on which a release's other files are made.
name: small
timing: {slot: 250ms, frame: 2s}
network:
  wan: {latency: 50ms, bandwidth: 20Mbps}
cloud: {cpu: 2}
services:
  - name: echo
    resources: {cpu: 500m, memory: 256Mi}
    synthetic: {run_time: 100ms, payload: 20k, image_size: 100k, start_time: 200ms}
  - name: hello
    resources: {cpu: 500m, memory: 256Mi}
    protocol: http
    measured: {run_time: 200ms, payload: 1k}
    command:
      - python3
      - -c
      - |
        import http.server, sys
        class Hello(http.server.BaseHTTPRequestHandler):
            def do_POST(self):
                self.rfile.read(int(self.headers["Content-Length"]))
                self.send_response(200)
                self.end_headers()
                self.wfile.write(b"hello")
        http.server.HTTPServer(("127.0.0.1", int(sys.argv[1])), Hello).serve_forever()
      - "{port}"
eaps:
  - name: eap-1
    nodes:
      - {name: node-1, cpu: 1, memory: 1Gi, speed: 1, replicas: [echo, hello]}
      - {name: node-2, cpu: 1, memory: 1Gi, speed: 1, replicas: [echo]}
