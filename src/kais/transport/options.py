"""Holds the settings of every gRPC channel and server, side by side so that the two ends agree."""

Options = list[tuple[str, int | str]]

ENVELOPE = 2**20  # what a message may hold beside its payload
LEAST_MESSAGE_LIMIT = 256 * 2**20  # states and models are not bound by a cluster's `max_payload`
MOST_METADATA = 64 * 2**10
LONGEST_HEAD = 128 * 2**10  # of an HTTP request or answer
MOST_CONNECTIONS = 4096  # at each listener
LONGEST_DEADLINE = 86400.0  # seconds; gRPC takes an enormous one for one that has passed
PING_MS = 5_000
PING_TIMEOUT_MS = 10_000

_BOTH: Options = [
    ("grpc.keepalive_time_ms", PING_MS),
    ("grpc.keepalive_timeout_ms", PING_TIMEOUT_MS),
    ("grpc.http2.ping_timeout_ms", PING_TIMEOUT_MS),
    ("grpc.keepalive_permit_without_calls", 1),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.max_metadata_size", MOST_METADATA),
    ("grpc.absolute_max_metadata_size", MOST_METADATA),
    ("grpc.enable_channelz", 0),
]


def message_limit(max_payload: int) -> int:
    """For calls between services."""
    return min(max(max_payload + ENVELOPE, LEAST_MESSAGE_LIMIT), 2**31 - 1)


def channel_options(limit: int = LEAST_MESSAGE_LIMIT) -> Options:
    return [
        *_BOTH,
        ("grpc.max_receive_message_length", limit),
        ("grpc.enable_http_proxy", 0),
        ("grpc.enable_retries", 0),
        ("grpc.use_local_subchannel_pool", 1),
        ("grpc.service_config_disable_resolution", 1),
        ("grpc.initial_reconnect_backoff_ms", 100),
        ("grpc.max_reconnect_backoff_ms", 1_000),
        ("grpc.min_reconnect_backoff_ms", 3_000),  # despite its name, how long one attempt to connect may take
        ("grpc.dns_ares_query_timeout", 3_000),  # a question lost in an outage is otherwise waited on for two minutes
        ("grpc.dns_min_time_between_resolutions_ms", 1_000),
    ]


def server_options(limit: int) -> Options:
    return [
        *_BOTH,
        ("grpc.max_receive_message_length", limit),
        ("grpc.so_reuseport", 0),
        ("grpc.http2.min_ping_interval_without_data_ms", PING_MS // 10),
        ("grpc.http2.max_ping_strikes", 0),
        ("grpc.max_allowed_incoming_connections", MOST_CONNECTIONS),
    ]
