from hypothesis import given
from hypothesis import strategies as st

from kais.runtime.quota import Quota


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(1, 8)), max_size=80))
def test_floods_stay_within_the_bound_and_leave_room_for_another_service(offers):
    quota = Quota(64)
    taken = [(name, amount) for name, amount in offers if quota.acquire(name, amount)]
    assert sum(amount for _, amount in taken) < 64
    assert quota.acquire("quiet")
    for name, amount in taken:
        quota.release(name, amount)
    assert quota.acquire("a", 32)
