package daemon

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"runtime"
	"strconv"
	"sync"
	"syscall"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"
)

// raiseDescriptorLimit lifts the soft limit to the hard one. Each connection takes two descriptors.
func raiseDescriptorLimit(log *slog.Logger) {
	var limit syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit)
	if err == nil {
		limit.Cur = limit.Max
		err = syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit)
	}
	if err != nil {
		log.Warn("could not raise the descriptor limit: set LimitNOFILE or `ulimit -n`", "cause", err.Error())
	}
}

// reserveProcessors gives each loop a Go processor on top of those that the rest of the program has, so that
// a busy loop need not share its own. It returns the number of loops: by default, one for each CPU.
func reserveProcessors(loops int) int {
	cpus := runtime.GOMAXPROCS(0)
	loops = cmp.Or(loops, cpus)
	runtime.GOMAXPROCS(cpus + loops)
	return loops
}

// notify does nothing when systemd is not listening.
func (d *daemon) notify(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		d.log.Warn("could not notify systemd", "state", state, "cause", err.Error())
	}
}

// isChildOfSystemd covers the system's manager and a user's.
func isChildOfSystemd() bool {
	return os.Getenv("NOTIFY_SOCKET") != "" && strconv.Itoa(os.Getppid()) == cmp.Or(os.Getenv("MANAGERPID"), "1")
}

// startWatchdog feeds systemd's watchdog, if there is one, for as long as every loop turns.
func (d *daemon) startWatchdog() (stop func()) {
	// WATCHDOG_PID is not held against ours: after an upgrade it names the process that this one replaced.
	microseconds, err := strconv.ParseInt(os.Getenv("WATCHDOG_USEC"), 10, 64)
	if err != nil || microseconds <= 0 {
		return func() {}
	}
	// At a third of the timeout, one missed turn is not fatal.
	period := time.Duration(microseconds) * time.Microsecond / 3
	ctx, cancel := context.WithCancel(context.Background())
	var feeder sync.WaitGroup
	feeder.Go(func() {
		for ctx.Err() == nil {
			turn, end := context.WithTimeout(ctx, period)
			if err := d.control.Engine().Ping(turn); err == nil {
				d.notify(systemd.SdNotifyWatchdog)
			} else if ctx.Err() == nil {
				d.log.Error("an event loop does not turn, so the watchdog goes unfed", "cause", err.Error())
			}
			<-turn.Done()
			end()
		}
	})
	return func() {
		cancel()
		feeder.Wait()
	}
}
