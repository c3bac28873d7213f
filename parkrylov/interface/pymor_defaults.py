"""Read by pyMOR when we import it. Otherwise its event loop would take over all ranks but the first."""

d = {"pymor.tools.mpi.event_loop_settings.auto_launch": False}
