"""A gRPC server that knows nothing of KaiS: `talk.py PORT STUBS`, where STUBS is the folder that protoc wrote."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import grpc

sys.path.insert(0, sys.argv[2])
from talk_pb2 import Say
from talk_pb2_grpc import TalkServicer, add_TalkServicer_to_server


class Talk(TalkServicer):
    def Once(self, request, context):
        return Say(text=request.text, pid=os.getpid())

    def Repeat(self, request, context):
        for number in range(request.count):
            yield Say(text=request.text, count=number, pid=os.getpid())
            time.sleep(request.pause)

    def Gather(self, requests, context):
        return Say(text=b"".join(request.text for request in requests), pid=os.getpid())

    def Chat(self, requests, context):
        yield Say(text=b"hello", pid=os.getpid())
        for request in requests:
            yield Say(text=request.text, pid=os.getpid())


server = grpc.server(ThreadPoolExecutor(16))
add_TalkServicer_to_server(Talk(), server)
server.add_insecure_port(f"127.0.0.1:{sys.argv[1]}")
server.start()
server.wait_for_termination()
