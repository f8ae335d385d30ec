package engine

import (
	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"golang.org/x/sys/unix"
)

// An interest says when epoll reports a socket. Each change makes the kernel look again, so no event is lost.
//
//	muted ⇄ edges ⇄ level
type interest uint8

const (
	// edges is every change of a socket's state, and the only interest outside relaying.
	edges interest = iota
	// muted leaves out arriving bytes. While the other side is too slow for them, each packet would wake the loop
	// for nothing.
	muted
	// level reports bytes for as long as any are left, which saves a stream that keeps up the splice that finds none.
	// It ends at anything that one turn may not settle, or the loop would spin.
	level
)

var interestEvents = [...]uint32{
	edges: unix.EPOLLET | unix.EPOLLIN | unix.EPOLLPRI | unix.EPOLLOUT | unix.EPOLLRDHUP,
	muted: unix.EPOLLET | unix.EPOLLOUT | unix.EPOLLRDHUP, // EPOLLPRI alone would still let every packet wake the loop
	level: unix.EPOLLIN | unix.EPOLLPRI | unix.EPOLLRDHUP,
}

const (
	// smoothTurnsToLevel keeps short or faltering streams from paying for the change.
	smoothTurnsToLevel = 4
	// maxLevelInLine bounds the sockets that each round reports again while they wait for their turns.
	maxLevelInLine = 32
)

func (l *loop) watch(c *conn, s *side) error {
	s.fd, s.watched = int32(s.FD()), true
	l.engine.table.set(l, int(s.fd), c)
	return l.poller.AddReadWrite(&netpoll.PollAttachment{FD: int(s.fd)}, true)
}

func (l *loop) setInterest(s *side, to interest) {
	if s.smoothTurns = 0; s.interest == to || l.epollFD < 0 {
		return
	}
	s.interest = to
	s.SetLevelTriggered(to == level)
	// It cannot fail for a watched socket.
	_ = unix.EpollCtl(l.epollFD, unix.EPOLL_CTL_MOD, int(s.fd), &unix.EpollEvent{Events: interestEvents[to], Fd: s.fd})
}

// watchAfterEvent is for an event on s while its connection relays.
func (l *loop) watchAfterEvent(s, other *side, events uint32) {
	switch {
	case events&unix.EPOLLIN != 0 && other.Pending() > 0:
		l.setInterest(s, muted)
	case s.interest == level && (events != unix.EPOLLIN || len(l.turns.long) > maxLevelInLine):
		l.setInterest(s, edges)
	}
}

// watchAfterTurn follows each move from src to dst. A muted src needs no event for as long as it has bytes left.
func (l *loop) watchAfterTurn(dst, src *side, spliced, more bool) {
	switch {
	case dst.Pending() > 0:
		if src.smoothTurns = 0; dst.interest == level { // it needs to hear of room
			l.setInterest(dst, edges)
		}
	case more:
	case src.interest == muted:
		l.setInterest(src, edges)
	case src.interest == edges && spliced && src.Pending() == 0 && len(l.turns.long) <= maxLevelInLine:
		if src.smoothTurns++; src.smoothTurns == smoothTurnsToLevel {
			l.setInterest(src, level)
		}
	}
}

// unwatch comes before a close, which itself takes the socket out of epoll.
func (l *loop) unwatch(s *side) {
	if s.watched {
		s.watched = false
		l.engine.table.set(nil, int(s.fd), nil)
	}
}

// deregister is unwatch for a socket that stays open, here or in another process.
func (l *loop) deregister(s *side) {
	if s.watched {
		_ = l.poller.Delete(int(s.fd))
		l.unwatch(s)
	}
}
