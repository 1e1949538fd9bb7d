import multiprocessing

import pytest

from mlgrad.threads import for_each


@pytest.mark.parametrize(("count", "threads"), [(1, 4), (5, 1), (5, 2), (7, 3)])
def test_results_come_in_order(count, threads):
    assert for_each(lambda number: number * number, count, threads) == [number * number for number in range(count)]


def test_a_helpers_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        for_each(lambda number: 1 / (number - 3), 4, 2)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_helpers_of_its_own():
    for_each(abs, 2, 2)
    child = multiprocessing.get_context("fork").Process(target=for_each, args=(abs, 2, 2), daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
