from aggregator.compiling import compiled


def test_a_function_with_nowhere_to_be_cached_is_compiled_all_the_same():
    names = {}
    # numba finds no folder for a function that has no file, as for one in a read-only install.
    exec(compile("def double(x): return 2 * x", "nowhere.py", "exec"), names)
    double = compiled()(names["double"])
    assert double(21) == 42
    assert double.signatures
