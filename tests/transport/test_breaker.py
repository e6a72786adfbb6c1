from kais.transport.breaker import FAILURES, FIRST_PAUSE, LONGEST_PAUSE, Breaker


def test_only_failures_in_a_row_trip_it():
    breaker = Breaker()
    for healthy in [False] * (FAILURES - 1) + [True] + [False] * (FAILURES - 1) + [None]:
        breaker.note_health(healthy, 0.0)
        assert not breaker.avoids(0.0)
    breaker.note_health(False, 0.0)
    assert breaker.avoids(0.0) and not breaker.avoids(FIRST_PAUSE)


def test_one_probe_goes_at_a_time_and_its_success_ends_the_avoidance():
    breaker = Breaker()
    breaker.trip(0.0)
    breaker.note_sent(1.0, deadline=10.0)
    assert breaker.avoids(9.0)
    breaker.note_health(True, 2.0)
    breaker.note_sent(2.0, deadline=10.0)
    assert not breaker.avoids(2.0)


def test_the_pause_has_a_limit():
    breaker = Breaker()
    for _ in range(100):
        breaker.trip(0.0)
    assert breaker.avoids(LONGEST_PAUSE - 0.1) and not breaker.avoids(LONGEST_PAUSE)
