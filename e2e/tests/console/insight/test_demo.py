from contextlib import closing

import pytest
from traffic.log.proxies import Api, id_of

from standalone import Client

from .reading import number, request_ids, rows, visit


def test_every_resource_is_served(demo):
    assert {line.split()[0] for line in demo.output.splitlines() if line.startswith("  ")} == {"serving", "curl"}


def test_a_whole_week_is_marked_as_generated_and_ones_own_call_is_not(demo, page):
    api = Api(demo.console_url)
    assert len(api.read("/api/v1/usage/timeseries", property="generated:true")["points"]) >= 7
    with closing(Client(demo.url)) as client:
        own = id_of(client.chat("chat"))
    assert api.record(own)["properties"] == {}
    marks = api.read("/api/v1/usage/breakdown", group_by="property:generated")["groups"]
    assert {it["key"]: it["request_count"] for it in marks}[""] == 1
    assert request_ids(visit(page, f"{demo.console_url}/ui/requests"))[0] == own


def test_budgets_have_been_used_by_the_generated_traffic(demo, page):
    [today] = Api(demo.console_url).read("/api/v1/usage/timeseries", project="support")["points"][-1:]
    budgets = rows(visit(page, f"{demo.console_url}/ui/limits"), "Budgets")
    [daily] = [it for it in budgets if (it["Whose"], it["Limit"]) == ("support project", "Cost a day")]
    if page.evaluate("new Date().toISOString()")[:10] == today["timestamp"][:10]:
        assert number(daily["Used"]) == pytest.approx(today["total_cost_usd"], abs=0.006)
    assert "Spent" not in [it["State"] for it in budgets]
