import type { Page } from '../../shared/answers.ts';

export const PAGES = {
  badAddress: { title: 'This address names no sandbox', advice: 'Check the link.' },
  gone: {
    title: 'This sandbox has expired or does not exist',
    advice: 'Check the link, or create a new sandbox.',
  },
  private: {
    title: 'This sandbox is private',
    advice: 'It opens only from a valid signed link. Ask its owner for one.',
  },
  linkExpired: { title: 'This link has expired', advice: "Ask the sandbox's owner for a new one." },
  tooManyFailures: { title: 'Too many failed attempts', advice: 'Try again in a minute.' },
  misconfigured: {
    title: 'This sandbox cannot be opened',
    advice: 'Please tell whoever runs this service.',
  },
  starting: {
    title: 'This sandbox is not ready yet',
    advice: 'It should open in a moment.',
    reloads: true,
  },
  paused: { title: 'This sandbox is paused', advice: 'Resume it, then reload this page.' },
  busy: { title: 'Too busy right now', advice: 'Try again in a moment.' },
  closedPort: { title: 'Port {port} cannot be opened', advice: 'Have the app use another port.' },
  nothingListens: {
    title: 'Nothing listens on port {port}',
    advice: 'The sandbox is running. Start the app on 0.0.0.0 at this port, then reload this page.',
  },
  noAnswer: {
    title: 'The app on port {port} did not answer properly',
    advice: "Look at the app's log, then reload this page.",
  },
} satisfies Record<string, Page>;
