import grpc

from kais import RequestError

CANCELLED = grpc.StatusCode.CANCELLED


def test_a_call_that_a_stopping_eap_cancels_counts_as_unavailable_and_may_go_elsewhere():
    error = RequestError(CANCELLED, "CANCELLED")
    assert error.code == grpc.StatusCode.UNAVAILABLE
    assert (error.allows_another_try(idempotent=True), error.allows_another_try(idempotent=False)) == (True, False)


def test_a_services_own_cancellation_and_a_closed_channel_stay_as_they_are():
    own, closed = (
        RequestError(CANCELLED, "CANCELLED", [("kais-target", "node-1")]),
        RequestError(CANCELLED, "Channel closed!"),
    )
    assert own.code == closed.code == CANCELLED
    assert not own.allows_another_try(idempotent=True) and not closed.allows_another_try(idempotent=True)
