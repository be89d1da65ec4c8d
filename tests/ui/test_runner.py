import multiprocessing
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from PySide6.QtCore import QObject

import worker_tasks
from voxtrail.ui.runner import Runner

PATIENCE_MS = 30_000


@pytest.fixture
def runner(qapp):
    owner = QObject()
    made = Runner(owner)
    yield made
    made.close()


@pytest.fixture
def heard():
    return []


def wait_for(qtbot, condition):
    qtbot.waitUntil(lambda: bool(condition()), timeout=PATIENCE_MS)


def test_records_arrive_in_order_before_the_result(qtbot, runner, heard):
    runner.run(worker_tasks.count, 500, record=heard.append, done=heard.append)
    wait_for(qtbot, lambda: "counted" in heard)
    assert heard == [*range(500), "counted"]


def test_a_worker_imports_neither_qt_nor_the_main_script(qtbot, runner, heard):
    runner.run(worker_tasks.loaded_modules, done=heard.extend)
    wait_for(qtbot, lambda: heard)
    assert "voxtrail.ui.work.service" in heard
    assert not {"PySide6", "pyqtgraph", "pytest"} & set(heard)


def test_a_quick_request_is_served_in_the_middle_of_a_long_one(qtbot, runner, heard, tmp_path):
    runner.run(worker_tasks.toil, tmp_path / "scrap", True)
    runner.run(worker_tasks.count, 0, done=heard.append)
    wait_for(qtbot, lambda: heard)
    assert (tmp_path / "scrap").exists()


def test_a_dropped_task_is_never_heard_of(qtbot, runner, heard):
    runner.drop(runner.run(worker_tasks.count, 3, record=heard.append, done=heard.append))
    runner.run(worker_tasks.refuse, failed=heard.append)
    wait_for(qtbot, lambda: heard)
    assert heard == ["x.dcm: it is cut short."]


@pytest.mark.parametrize("reports", [True, False])
def test_a_stopped_task_cleans_up_whether_or_not_it_reports(
    qtbot, runner, heard, tmp_path, reports
):
    scrap = tmp_path / "scrap"
    listeners = {"record": heard.append, "stopped": lambda: heard.append("stopped")}
    runner.run(worker_tasks.toil, scrap, reports, **listeners)
    wait_for(qtbot, lambda: heard)
    runner.stop()
    wait_for(qtbot, lambda: heard == ["started", "stopped"] and not scrap.exists())


def test_a_worker_that_dies_is_reported_and_replaced(qtbot, runner, heard):
    runner.run(worker_tasks.die, failed=heard.append)
    wait_for(qtbot, lambda: heard)
    runner.run(worker_tasks.count, 0, done=heard.append)
    wait_for(qtbot, lambda: len(heard) == 2)
    assert "ended early" in heard[0]
    assert heard[1] == "counted"


def test_a_worker_may_start_processes_of_its_own(runner):
    before = set(multiprocessing.active_children())
    runner.run(worker_tasks.count, 0)
    (worker,) = set(multiprocessing.active_children()) - before
    assert not worker.daemon


def test_a_worker_cleans_up_and_ends_when_its_window_is_killed(qtbot, tmp_path):
    scrap = tmp_path / "scrap"
    script = (
        "import sys, time, worker_tasks; from voxtrail.ui.work.worker import Worker\n"
        "worker = Worker(); worker.submit(worker_tasks.toil, sys.argv[1], True)\n"
        "print(worker.process.pid, flush=True); time.sleep(60)"
    )
    command = [sys.executable, "-c", script, scrap]
    tests = Path(worker_tasks.__file__).parent
    with subprocess.Popen(command, cwd=tests, stdout=subprocess.PIPE) as window:
        worker = psutil.Process(int(window.stdout.readline()))
        wait_for(qtbot, scrap.exists)
        window.kill()
    wait_for(qtbot, lambda: has_ended(worker))
    assert not scrap.exists()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
