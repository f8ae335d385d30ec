package load

import (
	"fmt"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spliced/spliced/bench/internal/poll"
	"github.com/spliced/spliced/bench/internal/wire"
)

const timerKey = -1

// loop drives plain connections from one goroutine and allocates nothing while they work.
// A connection is either in the free queue or busy: begin → send → receive → finish, or fail at any step.
type loop struct {
	spec   Spec
	target poll.Endpoint
	poller *poll.Poller
	timer  int // a timerfd, because epoll's own timeout counts in milliseconds
	buffer []byte

	conns []conn
	free  chan *conn // a queue, so that a fixed rate visits every connection in turn

	// These describe the phase under way. Times count from its start.
	phase
	result   *Result
	start    time.Time
	begun    int
	due      time.Duration // of the next request at a fixed rate
	alarm    time.Duration // for which the timer is set
	draining bool
}

type conn struct {
	wire.Client
	key     int
	fd      int // -1 while closed
	watched uint32
	pending int           // requests without a whole reply
	since   time.Duration // when the request was sent, or was due
}

func newLoop(target netip.AddrPort, spec Spec, connections int) (*loop, error) {
	poller, err := poll.Open()
	if err != nil {
		return nil, err
	}
	l := &loop{
		spec: spec, target: poll.NewEndpoint(target), poller: poller, buffer: make([]byte, wire.Chunk),
		conns: make([]conn, connections), free: make(chan *conn, connections),
	}
	for i := range l.conns {
		l.conns[i] = conn{key: i, fd: -1}
		l.free <- &l.conns[i]
	}
	if l.timer, err = unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC); err == nil {
		err = poller.Watch(l.timer, timerKey, 0, unix.EPOLLIN|unix.EPOLLET)
	}
	if err != nil {
		l.release()
		return nil, fmt.Errorf("create a timer: %w", err)
	}
	return l, nil
}

func (l *loop) release() {
	for i := range l.conns {
		l.conns[i].close()
	}
	poll.Close(l.timer)
	l.poller.Close()
}

func (l *loop) busy() int { return len(l.conns) - len(l.free) }

func (l *loop) now() time.Duration { return time.Since(l.start) }

func (l *loop) drive(stop <-chan struct{}, p phase, r *Result) {
	if l.spec.Background {
		if err := poll.Yield(); err != nil {
			r.fail(1, err)
			return
		}
	}
	l.phase, l.result, l.start = p, r, time.Now()
	l.begun, l.due, l.alarm, l.draining = 0, 0, 0, false
	for heard := l.now(); ; {
		l.launch()
		if !l.draining && (l.spent() || stopped(stop)) {
			l.draining = true
			l.countUnsent()
		}
		if l.busy() == 0 && l.draining {
			return
		}
		if l.busy() == 0 && l.interval == 0 {
			continue // every dial failed at once, so no event will come
		}
		bytes := r.Bytes
		for _, event := range l.poller.Wait() {
			if event.Fd != timerKey {
				l.handle(&l.conns[event.Fd], event.Events)
			}
			if l.spec.Background {
				poll.GiveWay()
			}
		}
		if now := l.now(); r.Bytes != bytes || l.busy() == 0 {
			heard = now
		} else if now-heard > l.spec.Timeout {
			l.abandon()
			return
		}
	}
}

// spent reports whether the phase has started all that it will.
func (l *loop) spent() bool {
	if l.once {
		return l.begun == len(l.conns) || l.result.Errors > 0
	}
	return l.now() >= l.duration || l.result.Errors >= maxErrors
}

// launch starts the requests that may start now.
func (l *loop) launch() {
	for n := len(l.free); n > 0 && !l.draining; n-- {
		since := l.now()
		switch {
		case l.once && (l.begun == len(l.conns) || l.busy() >= dialWindow):
			return
		case l.interval > 0 && l.due > since:
			l.wakeIn(min(l.due, l.duration) - since)
			return
		case l.interval > 0 && l.due >= l.duration: // a loop that is late must not run past the end
			return
		case l.interval > 0:
			since = l.due
			l.due += l.interval
		}
		l.begun++
		l.begin(<-l.free, since)
	}
}

func (l *loop) wakeIn(wait time.Duration) {
	if l.alarm != l.due {
		l.alarm = l.due
		// Without the timer the request goes out at the next tick, and its latency shows it.
		_ = unix.TimerfdSettime(l.timer, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(max(wait, 1)))}, nil)
	}
}

// countUnsent enters the requests that were due with the time they have waited, so that a stall at the end shows.
func (l *loop) countUnsent() {
	for end := min(l.now(), l.duration); l.interval > 0 && l.due < end; l.due += l.interval {
		l.result.Unsent++
		l.result.time(end - l.due)
	}
}

func (l *loop) begin(c *conn, since time.Duration) {
	c.since, c.pending = since, 1
	if c.fd < 0 {
		var err error
		if c.fd, err = l.target.Dial(); err != nil {
			l.fail(c, err)
			return
		}
		c.Client = wire.NewClient(l.spec.Hello)
	}
	c.Request(l.request, l.reply, l.flags)
	l.send(c)
}

func (l *loop) send(c *conn) {
	n, errno := poll.Send(c.fd, c.Output(l.buffer))
	if errno != 0 && errno != unix.EAGAIN {
		l.fail(c, os.NewSyscallError("send", errno))
		return
	}
	c.Sent(n)
	l.result.Bytes += int64(n)
	was := c.watched
	c.watched = poll.Interest(c.Unsent() > 0)
	if err := l.poller.Watch(c.fd, c.key, was, c.watched); err != nil {
		l.fail(c, err)
	}
}

func (l *loop) handle(c *conn, events uint32) {
	if events != unix.EPOLLOUT {
		l.receive(c)
	}
	if l.stream && c.pending == 1 && c.Unsent() == 0 && !l.draining {
		c.pending++
		c.Request(l.request, l.reply, l.flags)
	}
	if c.pending > 0 && c.Unsent() > 0 {
		l.send(c)
	}
}

func (l *loop) receive(c *conn) {
	n, errno := poll.Recv(c.fd, l.buffer)
	var err error
	switch {
	case errno == unix.EAGAIN:
		return
	case errno != 0:
		err = os.NewSyscallError("recv", errno)
	case n == 0:
		err = c.End()
	default:
		err = c.Receive(l.buffer[:n])
	}
	l.result.Bytes += int64(n)
	switch {
	case err != nil:
		l.fail(c, err)
	case n == 0:
		c.close()
		l.finish(c)
	case l.flags&wire.Last == 0:
		for c.pending > 0 && c.Owed() <= (c.pending-1)*l.reply {
			l.finish(c)
		}
	}
}

func (l *loop) finish(c *conn) {
	l.result.Requests++
	if !l.stream {
		l.result.time(l.now() - c.since)
	}
	if c.pending--; c.pending == 0 {
		l.free <- c
	}
}

// fail closes the connection; its next request dials again.
func (l *loop) fail(c *conn, cause error) {
	l.result.fail(1, cause)
	c.close()
	if c.pending > 0 {
		c.pending = 0
		l.free <- c
	}
}

func (l *loop) abandon() {
	for i := range l.conns {
		if c := &l.conns[i]; c.pending > 0 {
			l.fail(c, fmt.Errorf("a connection was silent for %s with %d bytes missing", l.spec.Timeout, c.Owed()))
		}
	}
}

func (c *conn) close() {
	if c.fd >= 0 {
		poll.Close(c.fd)
		c.fd, c.watched = -1, 0
	}
}
