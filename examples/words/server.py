"""Counts words, over gRPC. It knows nothing of KaiS."""

import re
import signal
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import grpc

messages, services = grpc.protos_and_services("words.proto")


class Words(services.WordsServicer):
    """Finds the commonest words of a text."""

    def Count(self, request, context):
        counts = Counter(re.findall(r"\w+", request.text.casefold()))
        if not counts:
            context.abort(grpc.StatusCode.INVALID_ARGUMENT, "the text has no words")
        words = [messages.Word(word=word, count=count) for word, count in counts.most_common(request.most)]
        return messages.CountResponse(words=words)


if __name__ == "__main__":
    host, port = sys.argv[1:]
    server = grpc.server(ThreadPoolExecutor())
    services.add_WordsServicer_to_server(Words(), server)
    server.add_insecure_port(f"{host}:{port}")
    server.start()
    signal.signal(signal.SIGTERM, lambda *_: server.stop(grace=2))
    server.wait_for_termination()
