// tap puts its loader hooks into every child process. Ours must run as they do for users.
import processOnSpawn from 'process-on-spawn';

processOnSpawn.removeAllListeners();
delete process.env.NODE_OPTIONS;
