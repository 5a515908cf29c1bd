from satcached.base.bounded import BoundedDict


def test_a_full_dict_forgets_the_entry_that_was_set_longest_ago():
    kept = BoundedDict(2)
    kept["a"], kept["b"], kept["a"] = 1, 2, 3
    assert kept["b"] == 2  # reading does not keep it
    kept["c"] = 4
    assert list(kept.items()) == [("a", 3), ("c", 4)]


def test_every_way_of_adding_keeps_the_limit():
    kept = BoundedDict(2)
    kept.update(a=1, b=2, c=3)
    kept.setdefault("d", 4)
    kept |= {"e": 5}
    assert list(kept) == ["d", "e"]
