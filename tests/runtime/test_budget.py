import asyncio

from hypothesis import given
from hypothesis import strategies as st

from kais.runtime.budget import PLENTY, Budget, Lease


@given(st.lists(st.tuples(st.sampled_from("ab"), st.lists(st.integers(1, 50), max_size=5)), max_size=30))
async def test_answers_that_grow_together_all_finish_and_only_one_goes_beyond_the_bound(answers):
    budget, used = Budget(1000), [0]

    async def grow(service, steps):
        with Lease(budget, service) as lease:
            for step in steps:
                await lease.wait_for(step)
                used.append(budget.used)
                await asyncio.sleep(0)

    await asyncio.wait_for(asyncio.gather(*(grow(*answer) for answer in answers)), 30)
    assert max(used) <= 1000 + 250 and (budget.used, budget.waiting, budget.overdrawn) == (0, 0, None)


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(1, 300))))
def test_loans_leave_most_of_the_room_free(loans):
    budget = Budget(1000)
    for service, size in loans:
        Lease(budget, service).borrow(size)
    assert budget.used <= (1 - PLENTY) * 1000
