"""How a threaded map ends when its results are not all taken."""

import threading

from mrop_plugin.runtime.threads import threaded_map


def suspended():
    """A map that has given one result, with a job that runs until it is released."""
    started, released, done = threading.Event(), threading.Event(), []

    def job(number):
        if number == 1:
            started.set()
            released.wait(30)
            done.append(number)

    results = threaded_map(job, range(3), 2)
    next(results)
    assert started.wait(30)
    return results, released, done


def test_its_caller_waits_for_the_jobs_that_have_begun():
    results, released, done = suspended()
    threading.Timer(0.1, released.set).start()
    results.close()
    assert done == [1]


def test_another_thread_does_not_wait_as_it_collects_garbage():
    results, released, done = suspended()
    collector = threading.Thread(target=results.close)
    collector.start()
    collector.join()
    assert done == []
    released.set()
