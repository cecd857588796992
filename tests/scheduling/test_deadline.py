from scheduler_service.scheduling.deadline import Deadlines


def test_late_answers_buy_a_bounded_margin_and_punctual_ones_give_it_back():
    deadlines = Deadlines()
    for taken_ns, count, solver_ns in (600_000, 50, 345_000), (450_000, 5000, 410_000):
        for _ in range(count):
            deadlines.learn(500, taken_ns)
        assert abs(deadlines.solver_ns(500, num_users=50) - solver_ns) <= 1
