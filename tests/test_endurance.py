from measure import endurance


def test_a_short_endurance_run_has_no_violation():
    assert not endurance.main(45)
