from support.processes import Site, until


async def test_gains_and_level_are_published_and_the_operator_can_freeze_the_tuner(processes):
    site = Site(processes, "cstr-endothermic")
    options = [
        "--set=self_tuning=true",
        "--set=server.anonymous=operator",
        "--set=simulator.watchdog_scans=50",
    ]
    site.start("demo", "--speed=4", "--scenario=inlet-steps", *options)
    async with site.scada() as scada:
        await scada.becomes("Classifier.CA0.Level", 1.0, timeout=200)
        assert await scada.read("Classifier.CA0.Probability1") > 0.5
        await until(lambda: site.metric("steadyloop_tuning", name="CA_Kp") != 75508)
        assert site.metric("steadyloop_class_level", parameter="CA0") == 1
        assert site.metric("steadyloop_class_probability", level="2.0") < 0.01

        assert await scada.write("SelfTuning.Frozen", True) == "Good"
        await scada.becomes("SelfTuning.State", 1)
        gains = [await scada.read(f"Tuning.CA_{name}") for name in ("Kp", "tau_i")]
        await site.scans_pass(100)
        assert [await scada.read(f"Tuning.CA_{name}") for name in ("Kp", "tau_i")] == gains
