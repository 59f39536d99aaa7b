//go:build full

package main

import "testing"

func TestAFleetsLearnerAlertsAndItsRelaysDoNot(t *testing.T) {
	webhook, posted := startReceiver(t)
	f, _ := startFleet(t)
	f.db.Conn.Run(slowWithoutIndex)
	learner, relay := f.startLearner("--alert-webhook", webhook), f.startRelay("a", "--alert-webhook", webhook)
	learner.awaitRelay("a", true)
	regressAndRecover(t, learner, relay.connect(), posted)
}
