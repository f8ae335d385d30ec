package cluster

import (
	"context"
	"encoding/json"
	"errors"

	"github.com/redis/go-redis/v9"

	"github.com/spliced/spliced/internal/store"
)

const (
	// maxInline is the largest body that goes by pub/sub. Redis drops a subscriber that has megabytes waiting.
	maxInline  = 64 << 10
	letterKeys = "spliced:letter:"
	// letterLife outlasts a call that first waits for its node to come back from an upgrade.
	letterLife = outPatience + 2*callPatience
)

// letter is a call, or without From its answer.
type letter struct {
	ID     string          `json:"id"`
	From   string          `json:"from,omitzero"` // a session
	Body   json.RawMessage `json:"body,omitzero"`
	Stored string          `json:"stored,omitzero"` // in place of Body: the end of the key that holds it
}

// seal returns what to publish.
func (s *session) seal(ctx context.Context, l letter) ([]byte, error) {
	if len(l.Body) > maxInline {
		ctx, cancel := context.WithTimeout(ctx, callPatience)
		defer cancel()
		l.Stored = store.NewID()
		if err := s.client.Set(ctx, letterKeys+l.Stored, []byte(l.Body), letterLife).Err(); err != nil {
			return nil, err
		}
		l.Body = nil
	}
	return json.Marshal(l)
}

// open returns a letter's body, once.
func (s *session) open(ctx context.Context, l letter) ([]byte, error) {
	if l.Stored == "" {
		return l.Body, nil
	}
	ctx, cancel := context.WithTimeout(ctx, callPatience)
	defer cancel()
	body, err := s.client.Get(ctx, letterKeys+l.Stored).Bytes()
	if errors.Is(err, redis.Nil) {
		return nil, errors.New("it lost an answer between two nodes")
	}
	s.client.Unlink(ctx, letterKeys+l.Stored) // or else it expires
	return body, err
}
