// tap puts its loader hooks into every child process. Ours must run as they do for users.
import processOnSpawn from 'process-on-spawn';

processOnSpawn.removeAllListeners();
delete process.env.NODE_OPTIONS;

// `npm test` builds first, so the commands under test are the ones that users get.
process.env.EDGE_BUILT = '1';
