import signal

from signalled import stopped


def test_a_node_stops_cleanly_on_a_signal_inside_the_compiler(bench):
    expected = "tidied before the kernel was ready\n"
    assert stopped(bench.folder, signal.SIGINT, "node") == (0, expected)
