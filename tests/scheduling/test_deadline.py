from scheduler_service.native.jit import kernel
from scheduler_service.native.program import Program
from scheduler_service.native.structs import address_of
from scheduler_service.scheduling.deadline import Pace, learn_lateness, set_first_pace


@kernel
def answer_often(pace: Pace, taken_ns: int, count: int) -> None:
    for _ in range(count):
        learn_lateness(pace, 500.0, taken_ns)


def test_late_answers_buy_a_bounded_margin_and_punctual_ones_give_it_back():
    pace, answer, shares = Pace(), Program(answer_often)[answer_often], []
    set_first_pace(pace)
    for taken_ns, count in (496_000, 50), (450_000, 20_000), (5_000_000, 50):  # no margin cures the last
        answer(address_of(pace), taken_ns, count)
        shares.append(round(pace.stall_share, 2))
    assert shares == [0.16, 0.03, 0.03]
