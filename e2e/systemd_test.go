package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/spliced/spliced/internal/spec"
	"github.com/spliced/spliced/internal/testkit"
)

// runProgram runs any program to its end, with both of its outputs as Stdout and as Stderr.
func runProgram(t testing.TB, dir string, env []string, program string, args ...string) outcome {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), program, args...)
	cmd.Dir, cmd.Env = dir, environment(env...)
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{Stdout: string(output), Stderr: string(output), Exit: cmd.ProcessState.ExitCode()}
}

// serviceUnit is the shipped unit, for the program at this path.
func serviceUnit(t testing.TB, program string) string {
	t.Helper()
	unit, err := os.ReadFile("../deploy/spliced.service")
	testkit.Must(t, err)
	return strings.ReplaceAll(string(unit), "/usr/bin/spliced", program)
}

func TestSystemdAcceptsTheUnitsAndRatesThemHardened(t *testing.T) {
	t.Parallel()
	analyze, service := testkit.Need(t, "systemd-analyze"), tempFile(t, "spliced.service", serviceUnit(t, binary))
	socket, err := os.ReadFile("../deploy/spliced@.socket")
	testkit.Must(t, err)
	instance := filepath.Join(filepath.Dir(service), "spliced@443.socket")
	testkit.Must(t, os.WriteFile(instance, socket, 0o600))
	for _, unit := range []string{service, instance} {
		testkit.Must(t, os.Chmod(unit, 0o644))
	}
	// An unknown setting is only a warning, so the exit status is not enough.
	if got := runProgram(t, "", nil, analyze, "verify", "--man=no", service, instance).exits(t, 0); strings.Contains(got.Stdout, "spliced") {
		t.Error(got.Stdout)
	}
	runProgram(t, "", nil, analyze, "security", "--offline=yes", "--threshold=20", service).exits(t, 0)
}

func TestSocketActivationServesTheClientThatStartedTheDaemon(t *testing.T) {
	t.Parallel()
	d, backend := newDaemon(t), testkit.Serve(t, testkit.Greet("hello"))
	address := d.IP + ":8443"
	d.Command = []string{testkit.Need(t, "systemd-socket-activate"), "--listen", address, "--fdname", "8443", binary}
	d.Args = []string{"--config", tempFile(t, "routes.json", `{"apps":{"a":{"routes":[{"name":"web","listen":"systemd:8443","backends":[`+backendJSON(backend.Addr)+`]}]}}}`)}
	d.launch()
	d.waitLog("Listening on " + address)
	testkit.Expect(t, testkit.Dial(t, address), "hello")
}

// notifySocket stands where systemd listens. It returns the variable that names it, and a wait for a message.
func notifySocket(t *testing.T) (variable string, await func(pattern string)) {
	t.Helper()
	name := "@spliced-notify-" + ownIP(t)
	socket, err := net.ListenPacket("unixgram", name)
	testkit.Must(t, err)
	// Like systemd it always reads, or the daemon's next message would block.
	messages := make(chan string, 4096)
	go func() {
		for buffer := make([]byte, 4096); ; {
			n, _, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			select {
			case messages <- string(buffer[:n]):
			default:
			}
		}
	}()
	t.Cleanup(func() { _ = socket.Close() })
	return "NOTIFY_SOCKET=" + name, func(pattern string) {
		t.Helper()
		for timeout := time.After(testkit.Patience); ; {
			select {
			case message := <-messages:
				if regexp.MustCompile("(?m)^" + pattern + "$").MatchString(message) {
					return
				}
			case <-timeout:
				t.Fatalf("systemd was not told %s", pattern)
			}
		}
	}
}

// The package's hooks run against a systemctl that carries out the unit's own ExecReload.
func TestAPackageUpgradeUpgradesTheDaemonInPlaceOrSaysThatItDidNot(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	program := filepath.Join(dir, "spliced")
	put := func(name, script string) {
		// A shell writes it: a descriptor open in this process could be held by a fork, and the exec would fail.
		runProgram(t, dir, []string{"SCRIPT=" + script}, "sh", "-c", `printf '#!/bin/sh\n%s\n' "$SCRIPT" >new && chmod +x new && mv new "$0"`, name).exits(t, 0)
	}
	release := func() { runProgram(t, dir, nil, "sh", "-c", `cp "$0" new && mv new spliced`, binary).exits(t, 0) }
	reload := regexp.MustCompile(`(?m)^ExecReload=(.*)`).FindStringSubmatch(serviceUnit(t, binary))[1]
	put("systemctl", `echo "$*" >>calls; [ "$1" != reload ] || exec `+reload)
	put("getent", "exit 0")
	release()

	notify, await := notifySocket(t)
	d := newDaemon(t)
	d.Command, d.Env = []string{"sh", "-c", `WATCHDOG_PID=$$ exec "$0" "$@"`, program}, []string{notify, "WATCHDOG_USEC=400000"}
	d.start()
	await("READY=1")
	await("WATCHDOG=1")
	client := testkit.Dial(t, d.addRoute("a", "", testkit.Serve(t, testkit.Greet("hello")).Addr).Addr)
	testkit.Expect(t, client, "hello")
	hook := func(name string, args ...string) outcome {
		path, err := filepath.Abs("../deploy/hooks/" + name)
		testkit.Must(t, err)
		return runProgram(t, dir, []string{"PATH=" + dir + ":" + os.Getenv("PATH"), "SPLICED_ADMIN=" + d.Admin}, path, args...)
	}

	put("spliced", "exit 3")
	hook("postinstall", "configure", "1.0").exits(t, 1, "exit status 3", "old version goes on serving")

	release()
	hook("preremove", "upgrade", "2.0").exits(t, 0)
	hook("postinstall", "configure", "1.0").exits(t, 0, "serves as pid", "upgraded in place")
	hook("preremove", "1").exits(t, 0)
	await(fmt.Sprint("MAINPID=", cliJSON[spec.Status](d, "status").PID))
	if status := d.wait(); status != 0 {
		t.Errorf("the old process exited with %d", status)
	}
	testkit.Send(t, client, "still open")
	testkit.Expect(t, client, "still open")

	if calls := runProgram(t, dir, nil, "cat", "calls").Stdout; strings.Contains(calls, "stop") || strings.Contains(calls, "start") {
		t.Errorf("an upgrade called systemctl with:\n%s", calls)
	}
	hook("preremove", "remove").exits(t, 0)
	runProgram(t, dir, nil, "cat", "calls").exits(t, 0, "^stop .*spliced.service")
}

// systemd lets only its own child drain: a main process with another parent gets SIGKILL straight after SIGTERM.
func TestUnderSystemdTheNewProcessIsTheManagersChild(t *testing.T) {
	t.Parallel()
	notify, await := notifySocket(t)
	u := newUpgradable(t)
	u.Env = []string{notify, fmt.Sprint("MANAGERPID=", os.Getpid())}
	u.start()
	conn := greeted(t, u.addRoute("a", "", testkit.Serve(t, testkit.Greet("hi")).Addr).Addr, "hi")
	u.install("exit 7")
	u.call("POST", "/upgrade", "").refused(500, "", "the old process goes on", "ended while starting")
	u.install("")
	pid := u.upgrade()
	await(fmt.Sprint("MAINPID=", pid))
	stillRelays(t, conn)

	testkit.Must(t, conn.Close())
	child, err := os.FindProcess(pid)
	testkit.Must(t, err)
	testkit.Must(t, child.Signal(os.Interrupt))
	if state, err := child.Wait(); err != nil || !state.Success() {
		t.Errorf("waiting for the new process as its parent gave %v, %v", state, err)
	}
}
