package control

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/spliced/spliced/internal/testkit"
)

// The API recovers from a panic, so the controller outlives one.
func TestAWriteThatPanicsLeavesNoLockHeld(t *testing.T) {
	n := startNode(t)
	func() {
		defer func() { equal(t, "the panic", recover(), "fault") }()
		_ = n.write(t.Context(), func(*draft) error { panic("fault") })
	}()
	if !n.mu.TryLock() {
		n.mu.RUnlock()
		t.Fatal("the catalog is still locked")
	}
	n.mu.Unlock()
	n.create(`{}`)
}

// withFailingSyncs runs do on a thread whose fdatasync calls fail when strace's expression says. A commit makes two.
func withFailingSyncs(t *testing.T, when string, do func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.Prctl(unix.PR_SET_PTRACER, uintptr(os.Getpid()), 0, 0, 0) // only Yama needs it, or knows it
	tracer := exec.Command(testkit.Need(t, "strace"), "-p", fmt.Sprint(unix.Gettid()), "-o", os.DevNull, "-e", "inject=fdatasync:error=EIO:when="+when)
	said, err := tracer.StderrPipe()
	testkit.Must(t, err)
	testkit.Must(t, tracer.Start())
	defer func() { _, _ = tracer.Process.Signal(os.Interrupt), tracer.Wait() }()
	if line, _ := bufio.NewReader(said).ReadString('\n'); !strings.Contains(line, "attached") {
		testkit.Missing(t, "the privilege to trace")
	}
	do()
}

// When bbolt's last sync fails, it reports an error for a commit that it shows from then on.
func TestARefusedWriteThatReachedTheDiskIsTakenBack(t *testing.T) {
	n := startNode(t)
	refuse := func(when, answer string) {
		withFailingSyncs(t, when, func() {
			_, err := n.tryCreate(`{"name":"refused"}`)
			wantError(t, err, 503, "", answer)
		})
	}
	n.create(`{"name":"before"}`)
	refuse("2", "nothing was changed")
	n.restart()
	equal(t, "the summary", n.summary(), "1 before@ listening")

	refuse("2+", "may be after a restart") // until the next write, which takes it back first
	n.create(`{"name":"after"}`)
	n.restart()
	equal(t, "the summary", n.summary(), "1 before@ listening, 3 after@ listening") // an id that reached the disk stays used
}
