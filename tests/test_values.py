"""Values mean what people mean, or are refused with the reason."""


def test_dates_are_not_misread(admin, pushed):
    pushed(admin, "r", "git")
    today = admin("get_changesets", repoid="r")[0]["date"][:10]
    for typed, meant in [("20990131", "2099-01-31T00:00:00"), (4100000000, "2099-12-03T16:53:20")]:
        assert admin("create_api_key", expires=typed)["expires_on"] == meant
        assert admin("get_changesets", repoid="r", start_date=typed) == []
    assert len(admin("get_changesets", repoid="r", start_date=today, end_date=today.replace("-", ""))) == 1
    assert "not a date like 2030-01-31" in admin.error("get_changesets", repoid="r", start_date="31-01-30")
