from hypothesis import given
from hypothesis import strategies as st

from kais.runtime.quota import LEAST_BYTES, Quota


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, LEAST_BYTES // 4)), max_size=80))
def test_floods_stay_within_the_bounds_and_leave_room_for_another_service(offers):
    quota = Quota(32, max_payload=LEAST_BYTES // 4)
    taken = [(name, size) for name, size in offers if quota.acquire(name, size)]
    assert len(taken) < 32 and sum(size for _, size in taken) <= LEAST_BYTES
    assert quota.acquire("quiet", 0)
    for name, size in taken:
        quota.release(name, size)
    assert quota.acquire("a", LEAST_BYTES // 4)
