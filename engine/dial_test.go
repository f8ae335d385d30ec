package engine

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spliced/spliced/internal/testkit"
)

func TestClientWithNoBackendIsClosedAndTheLogSaysWhy(t *testing.T) {
	r := newRig(t, Options{})
	empty, unreachable := r.listen(Config{}), r.listen(Config{Retries: 2}, testkit.Refusing(t))
	for range 20 {
		expectEOF(t, r.dial(empty))
		r.expectEnd(NoBackend)
		expectEOF(t, r.dial(unreachable))
		r.expectEnd(DialFailed)
	}
	r.Close()
	for _, line := range []string{"no backend takes connections", "no backend could be reached", "backend is down"} {
		if times := r.logged(line); times != 1 {
			t.Errorf("%q was logged %d times", line, times)
		}
	}
	if r.logged("connection refused") == 0 {
		t.Error("the log does not give the cause")
	}
}

func TestUndeliveredRequestEndsInAReset(t *testing.T) {
	r := newRig(t, Options{})
	d, _ := newJammedDoor(t)
	client := r.dial(r.listen(Config{Router: forwardAfter("\n"), Timeouts: Timeouts{Connect: 20 * time.Millisecond}}, d.addr))
	testkit.Send(t, client, "fire and forget\n")
	expectReset(t, client)
}

func TestFailedDialGoesToAnotherBackendWithTheBytesIntact(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		jammed, _ := newJammedDoor(t)
		members := membersAt(testkit.Refusing(t), jammed.addr, testkit.Serve(t, testkit.Echo).Addr)
		ln := r.listen(Config{Pools: defaultPool(members...), Retries: 2, Timeouts: Timeouts{Connect: 200 * time.Millisecond}})
		for size := 1; size < 100_000; size *= 3 {
			client := r.dial(ln)
			must(t, errors.Join(sendPattern(client, 0, size), client.CloseWrite()))
			expectPattern(t, client, 0, size, io.EOF)
		}
		refused, silent, good := members[0].Backend.Stats(), members[1].Backend.Stats(), members[2].Backend.Stats()
		if !errors.Is(refused.Err, unix.ECONNREFUSED) || !errors.Is(silent.Err, unix.ETIMEDOUT) || good.Err != nil || good.Total != 11 || good.BytesIn != good.BytesOut {
			t.Fatalf("the backends show %+v, %+v and %+v", refused, silent, good)
		}
	})
}

func TestNoRetryOnceABackendHasTakenBytes(t *testing.T) {
	r := newRig(t, Options{})
	first, spare := newDoor(t), membersAt(testkit.Serve(t, testkit.Echo).Addr)[0]
	spare.Backup = true
	client := r.dial(r.listen(Config{Pools: defaultPool(membersAt(first.addr)[0], spare), Retries: 2}))
	testkit.Send(t, client, "pay once")
	backend := first.accept()
	testkit.Expect(t, backend, "pay once")
	reset(t, backend)
	expectReset(t, client)
	if spare.Backend.Stats().Total != 0 {
		t.Fatal("the request was sent twice")
	}
}

func TestFailedBackendIsTriedAgainByARealClient(t *testing.T) {
	r := newRig(t, Options{})
	flaky := testkit.ServeAt(t, "127.0.7.1:0", testkit.Greet("a"))
	members := membersAt(flaky.Addr, testkit.Serve(t, testkit.Greet("b")).Addr)
	ln := r.listen(Config{Pools: defaultPool(members...), Retries: 1})
	flaky.Close()
	for range 4 {
		testkit.Expect(t, r.dial(ln), "b")
	}
	testkit.ServeAt(t, flaky.Addr.String(), testkit.Greet("a"))
	eventually(t, "it is up again", func() bool {
		client := r.dial(ln)
		defer client.Close()
		_, err := client.Read(make([]byte, 1))
		must(t, err)
		return members[0].Backend.Stats().Err == nil
	})
	r.Close()
	if len(r.events) != 2 || r.events[0].Kind != BackendDown || r.events[1].Kind != BackendUp {
		t.Fatalf("the events are %+v", r.events)
	}
}

func TestLocalFaultIsNotTheBackends(t *testing.T) {
	r := newRig(t, Options{})
	members := membersAt(testkit.Serve(t, testkit.Greet("hi")).Addr)
	var fault atomic.Uintptr
	ln := r.listen(Config{Pools: defaultPool(members...), BackendSocket: func(family int) (int, error) {
		if errno := unix.Errno(fault.Load()); errno != 0 {
			return -1, errno
		}
		return new(settings).backendSocket(family)
	}})
	fault.Store(uintptr(unix.EADDRNOTAVAIL))
	expectEOF(t, r.dial(ln))
	r.expectEnd(LocalFault)

	fault.Store(uintptr(unix.EMFILE))
	patient := r.dial(ln)
	r.awaitPhase(awaitingDescriptor, 1)
	fault.Store(0)
	testkit.Expect(t, patient, "hi")
	if stats := members[0].Backend.Stats(); stats.Failed != 0 || stats.Err != nil {
		t.Fatalf("the backend was blamed: %+v", stats)
	}
}

func TestEveryAddressOfABackendIsUsedAndADeadOneDoesNotTakeItDown(t *testing.T) {
	r := newRig(t, Options{})
	b := NewBackend("name")
	var addrs []net.Addr
	for _, address := range []netip.AddrPort{testkit.Serve(t, testkit.Greet("a")).Addr, testkit.Refusing(t), testkit.ServeAt(t, "[::1]:0", testkit.Greet("b")).Addr} {
		addrs = append(addrs, net.TCPAddrFromAddrPort(address))
	}
	b.SetAddrs(addrs...)
	ln := r.listen(Config{Pools: defaultPool(Member{Backend: b, Weight: 1}), Retries: 1})
	answers := make([]byte, 10)
	for i := range answers {
		_, err := r.dial(ln).Read(answers[i : i+1])
		must(t, err)
	}
	if !slices.Contains(answers, 'a') || !slices.Contains(answers, 'b') || b.Stats().Err != nil {
		t.Fatalf("the answers were %q, and the backend shows %+v", answers, b.Stats())
	}
}

func TestUnixSocketsOnBothSides(t *testing.T) {
	inEveryMode(t, func(t *testing.T, r *rig) {
		listen := func(name string) *net.UnixListener {
			listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(t.TempDir(), name)})
			must(t, err)
			t.Cleanup(func() { _ = listener.Close() })
			return listener
		}
		front, back, b := listen("front"), listen("back"), NewBackend("unix")
		b.SetAddrs(back.Addr())
		ln := r.NewListener("unix", Config{Pools: defaultPool(Member{Backend: b, Weight: 1})})
		defer ln.Close()
		control(t, front, ln.Attach)
		client, err := net.DialUnix("unix", nil, front.Addr().(*net.UnixAddr))
		must(t, err)
		defer client.Close()
		backend, err := back.AcceptUnix()
		must(t, err)
		defer backend.Close()
		exchange(t, client, backend, 5<<20)
	})
}

// With nothing listening on a port of the ephemeral range, connect can choose it as its source and reach itself.
func TestDialThatReachesItselfIsRefused(t *testing.T) {
	r := newRig(t, Options{})
	first, _ := sourcePorts()
	for _, port := range []int{first + 2, first + 3} { // it takes the other parity once the first has run out
		self := &unix.SockaddrInet4{Addr: [4]byte{127, 0, 7, 2}, Port: port}
		client := r.dial(r.listen(Config{BackendSocket: func(family int) (int, error) {
			fd, err := new(settings).backendSocket(family)
			return fd, errors.Join(err, unix.Bind(fd, self))
		}}, netip.AddrPortFrom(netip.AddrFrom4(self.Addr), uint16(self.Port))))
		expectEOF(t, client)
		r.expectEnd(DialFailed)
	}
}

func TestClientsWaitInOrderForABackendWithRoom(t *testing.T) {
	r := newRig(t, Options{Loops: 3})
	members := membersAt(testkit.Serve(t, testkit.Greet("hi")).Addr)
	members[0].MaxConns = 1
	ln := r.listen(Config{Pools: defaultPool(members...)})
	served := r.dial(ln)
	testkit.Expect(t, served, "hi")
	var line []*net.TCPConn
	for i := range 9 {
		line = append(line, r.dial(ln))
		r.awaitPhase(queued, i+1)
	}
	reset(t, line[3])
	r.expectEnd(ClientReset)
	for _, next := range slices.Delete(line, 3, 4) {
		must(t, served.Close())
		testkit.Expect(t, next, "hi")
		if active := members[0].Backend.Stats().Active; active != 1 {
			t.Fatalf("the backend has %d connections", active)
		}
		served = next
	}
}

func TestWaitForABackendIsBoundedAndEndsWhenOneIsAdded(t *testing.T) {
	r := newRig(t, Options{})
	members := membersAt(testkit.Serve(t, testkit.Greet("a")).Addr, testkit.Serve(t, testkit.Greet("b")).Addr)
	members[0].MaxConns = 1
	pools := defaultPool(members[0])
	ln := r.listen(Config{Pools: pools, Timeouts: Timeouts{Queue: 30 * time.Millisecond}})
	testkit.Expect(t, r.dial(ln), "a")
	expectEOF(t, r.dial(ln))
	r.expectEnd(QueueTimeout)

	ln.Update(Config{Pools: pools})
	waiting := r.dial(ln)
	r.awaitPhase(queued, 1)
	pools[DefaultPool].Set(0, 0, members)
	testkit.Expect(t, waiting, "b")
}

func TestDownAndDrainingBackendsTakeNoClients(t *testing.T) {
	r := newRig(t, Options{})
	members := membersAt(testkit.Serve(t, testkit.Greet("hi")).Addr)
	ln, b := r.listen(Config{Pools: defaultPool(members...)}), members[0].Backend
	for _, set := range []func(bool){b.SetDown, b.SetDraining} {
		set(true)
		expectEOF(t, r.dial(ln))
		r.expectEnd(NoBackend)
		set(false)
		testkit.Expect(t, r.dial(ln), "hi")
	}
}
